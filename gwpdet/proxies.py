"""Which proxy, if any, a client's requests go through."""

import ipaddress
import socket
import urllib.request
from contextlib import suppress

import httpx


def proxy_for(address: httpx.URL) -> httpx.URL | None:
    """Return the proxy that the environment names for this `address`. One on this machine never has any."""
    if _is_this_machine(address.host) or urllib.request.proxy_bypass(address.netloc.decode()):
        return None
    proxies = urllib.request.getproxies()
    if not (proxy := proxies.get(address.scheme) or proxies.get("all")):
        return None
    return httpx.URL(proxy if "://" in proxy else f"http://{proxy}")


def _is_this_machine(host: str) -> bool:
    name = host.lower().removesuffix(".")
    if name == "localhost" or name.endswith(".localhost"):
        return True
    with suppress(OSError):  # no name is looked up, but short forms such as 127.1 are read
        found = socket.getaddrinfo(name, None, flags=socket.AI_NUMERICHOST)
        number = ipaddress.ip_address(found[0][4][0])
        number = getattr(number, "ipv4_mapped", None) or number
        return number.is_loopback or number.is_unspecified
    return False
