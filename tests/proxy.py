"""The shipped nginx configuration on loopback, with a name server in the place of Docker's."""

import re
import socket
import socketserver
import struct
import subprocess
import threading
from contextlib import ExitStack, contextmanager

from support import ROOT, Server, free_port, program, run, unavailable, wait_until


@contextmanager
def name_server(addresses):
    """Its port. It answers from `addresses` as that is at the time."""

    class Lookup(socketserver.BaseRequestHandler):
        def handle(self):
            query, connection = self.request
            address = addresses[query[13 : 13 + query[12]].decode()]
            header = query[:2] + struct.pack("!5H", 0x8180, 1, 1, 0, 0)
            record = struct.pack("!3HIH", 0xC00C, 1, 1, 600, 4) + socket.inet_aton(address)
            connection.sendto(header + query[12:] + record, self.client_address)

    with socketserver.UDPServer(("127.0.0.1", 0), Lookup) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


@contextmanager
def proxying(folder, ports, addresses=None):
    """nginx before replicas at two ports. Only its addresses and its scratch folder are changed."""
    nginx, port = program("nginx"), free_port()
    if int(re.search(r"nginx/1\.(\d+)", run(nginx, "-v").stderr)[1]) < 28:
        unavailable("needs nginx 1.28 or newer")
    with ExitStack() as stack:
        lookups = stack.enter_context(name_server(addresses or {"replica-1": "127.0.0.1", "replica-2": "127.0.0.1"}))
        changes = {"/tmp/": f"{folder}/", "listen 8080": f"listen 127.0.0.1:{port}"}
        changes |= {"127.0.0.11": f"127.0.0.1:{lookups}"}
        changes |= {f"replica-{n}:8000": f"replica-{n}:{own}" for n, own in enumerate(ports, start=1)}
        text = (ROOT / "deploy/nginx.conf").read_text()
        for old, new in changes.items():
            assert old in text
            text = text.replace(old, new)
        (folder / "nginx.conf").write_text(text)
        log = stack.enter_context((folder / "log").open("w"))
        directives = f"daemon off; user {folder.owner()};"
        process = subprocess.Popen([nginx, "-e", "stderr", "-c", folder / "nginx.conf", "-g", directives], stderr=log)
        stack.callback(process.wait)
        stack.callback(process.terminate)
        proxy = Server(port, process, folder / "log")
        wait_until(proxy.is_ready)
        yield proxy
