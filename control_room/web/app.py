"""The page and its routes. Those under /api are kept from release to release; those under /page are the page's own."""

from collections.abc import Awaitable, Callable
from importlib.util import find_spec
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import FileResponse, JSONResponse
from fastapi.staticfiles import StaticFiles

from control_room.room import Room
from control_room.web.access import MAX_BODY_BYTES, MAX_UPLOAD_BYTES, AccessControl
from control_room.web.routes import api, downloads, events, monitoring, motions, stages
from firmware_bridge.errors import FracboxError

_STATIC = Path(__file__).with_name("static")
_HEADERS = {
    "Content-Security-Policy": (  # Plotly's WebGL code compiles functions
        "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; "
        "script-src 'self' 'unsafe-eval'; frame-ancestors 'none'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",  # so that no old script meets a new server
}


def make_app(room: Room, access: AccessControl) -> FastAPI:
    """Every request passes the access control."""
    app = FastAPI(openapi_url=None)
    plotly = find_spec("plotly")
    assert plotly and plotly.origin
    library = Path(plotly.origin).parent / "package_data" / "plotly.min.js"

    @app.middleware("http")
    async def guard(request: Request, proceed: Callable[[Request], Awaitable[Response]]) -> Response:
        limit = MAX_UPLOAD_BYTES if request.scope["path"] == stages.UPLOAD else MAX_BODY_BYTES
        if refusal := await run_in_threadpool(access.refusal, request.method, request.headers, limit):
            challenge = {"WWW-Authenticate": 'Basic realm="fracbox", charset="UTF-8"'} if refusal[0] == 401 else {}
            return JSONResponse({"detail": refusal[1]}, refusal[0], challenge)
        request.state.user = await run_in_threadpool(access.user, request.headers.get("authorization", ""))
        response = await proceed(request)
        response.headers.update(_HEADERS)
        return response

    app.add_exception_handler(FracboxError, lambda _, error: JSONResponse({"detail": str(error)}, 409))
    app.add_api_route("/plotly.js", lambda: FileResponse(library, media_type="text/javascript"))
    for module in (api, downloads, events, stages, monitoring, motions):
        module.add_routes(app, room)
    app.mount("/", StaticFiles(directory=_STATIC, html=True))
    return app
