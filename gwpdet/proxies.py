"""Which proxy, if any, a client's requests go through."""

import ipaddress
import socket
import urllib.request

import httpx


def proxy_for(address: httpx.URL) -> httpx.URL | None:
    """Return the proxy that the environment names for a service, if any. One on this machine never has a proxy.

    Args:
        address: The service's address.
    """
    if _is_this_machine(address.host) or urllib.request.proxy_bypass(address.netloc.decode()):
        return None
    proxies = urllib.request.getproxies()
    proxy = proxies.get(address.scheme) or proxies.get("all")
    if not proxy:
        return None
    return httpx.URL(proxy if "://" in proxy else f"http://{proxy}")


def _is_this_machine(host: str) -> bool:
    """Return whether a host is localhost, or a numeric address that always means this machine."""
    name = host.lower().removesuffix(".")
    if name == "localhost" or name.endswith(".localhost"):
        return True
    try:
        # With this flag no name is looked up, but short forms such as 127.1 are read.
        *_, socket_address = socket.getaddrinfo(name, None, flags=socket.AI_NUMERICHOST)[0]
    except OSError:  # it is a name, and no number
        return False
    address = ipaddress.ip_address(socket_address[0])
    if isinstance(address, ipaddress.IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    return address.is_loopback or address.is_unspecified
