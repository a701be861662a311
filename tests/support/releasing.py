"""A repository, bundles to put in it, and a web server that can be made to fail."""

import shutil
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

from edge.inference.backend import OnnxGraph
from edge.inference.bundle import DEFAULT, MANIFEST, open_bundle
from export.bundling.writer import write_manifest
from export.releases.repository import Repository


def variant(folder, change=lambda weights: weights * np.float16(1.002), network="mdnet-1"):
    """The default with one network's weights changed, and its known outputs made to match."""
    shutil.copytree(DEFAULT, folder)
    bundle = open_bundle(folder)
    arrays, path = bundle.arrays(network), folder / f"{network}.weights"
    change(np.fromfile(path, "<f2")).astype("<f2").tofile(path)
    arrays["out.probability"] = OnnxGraph(folder / f"{network}.onnx", "cpu").run(
        {k[3:]: v for k, v in arrays.items() if k.startswith("in.")}
    )
    np.savez_compressed(folder / f"{network}.npz", **arrays)
    return write_manifest(folder, bundle.manifest.networks, bundle.manifest.errors, bundle.manifest.judge)


class Office(Repository):
    def __init__(self, folder):
        super().__init__(folder / "repo", folder / "keys")
        self.create(30)
        self.root = shutil.copy(self.folder / "root.json", folder / "trusted.json")

    def release(self, bundle, site=None, box=None):
        return self.publish([bundle.folder / name for name in (MANIFEST, *bundle.manifest.sha256)], [], site, box, 30)


@contextmanager
def web_server(folder):
    """Yields the server. It lists its `requests`, and cuts the next large file at half while `cut` is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path, offset = folder / self.path.lstrip("/"), int(self.headers.get("Range", "bytes=0-")[6:-1])
            server.requests.append((self.path, offset))
            if not path.is_file():
                return self.send_error(404)
            data = path.read_bytes()[offset:]
            self.send_response(206 if offset else 200)
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if server.cut and len(data) > 500_000 else data)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.cut, server.url = [], False, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()
