"""The live page's addresses, and who may read them."""

import base64
import hashlib
import hmac
import re
from collections.abc import Callable

from starlette.applications import Starlette
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, JSONResponse, PlainTextResponse, Response, StreamingResponse
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from calorbus.bus.link import is_loopback
from calorbus.runtime.campaign.campaign import Campaign
from calorbus.views.drawing.choices import cycles_in
from calorbus.views.live.all_cells import unread_tiles
from calorbus.views.live.updates import SPANS_S, Updates
from calorbus.views.pages.page import asset, render
from calorbus.views.parts import Figure

_SCRIPTS = (
    "plotly.min.js",
    "traces.js",
    "choices.js",
    "plots.js",
    "download.js",
    "navigation.js",
    "overview.js",
    "live.js",
)
_LATEST_MS = 9e12  # nanoseconds since 1970 must fit in 64 bits
_ASSETS = {"page.css": "text/css"} | dict.fromkeys(_SCRIPTS, "text/javascript")
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src data: blob:",
    "X-Content-Type-Options": "nosniff",
}


def live_app(load_campaign: Callable[[], Campaign], password: str | None) -> ASGIApp:
    """The page, its scripts, and the addresses that those ask for news."""
    updates = Updates(load_campaign)

    def page(_: Request) -> Response:
        campaign = updates.campaign
        cells, tiles = list(campaign.cells), unread_tiles(campaign)
        html = render("live.html", title=campaign.name, cells=cells, tiles=tiles, spans=SPANS_S, scripts=_SCRIPTS)
        return HTMLResponse(html, headers=_HEADERS)

    def static(request: Request) -> Response:
        if (name := request.path_params["name"]) not in _ASSETS:
            return PlainTextResponse("There is no such file.", 404)
        return Response(asset(name), media_type=_ASSETS[name], headers=_HEADERS)

    def status(request: Request) -> Response:
        return JSONResponse(updates.status(request.query_params.get("cell", "")), headers=_HEADERS)

    def cell(request: Request) -> Response:
        asked = request.query_params
        cycles = cycles_in(asked.get("cycles", ""))
        found = updates.cell(asked.get("cell", ""), asked.get("span", ""), _versions(request), asked.get("tab"), cycles)
        return JSONResponse(found, headers=_HEADERS)

    def overview(_: Request) -> Response:
        return JSONResponse(updates.overview(), headers=_HEADERS)

    def comparison(request: Request) -> Response:
        asked = request.query_params
        cycle = int(asked["cycle"]) if re.fullmatch(r"[0-9]{1,9}", asked.get("cycle", "")) else None
        found = updates.comparison(asked.get("axis", ""), asked.get("by", ""), cycle, _versions(request))
        return JSONResponse(found, headers=_HEADERS)

    def zoom(request: Request) -> Response:
        return JSONResponse(updates.zoomed(*_figure_span(request, updates)), headers=_HEADERS)

    def download(request: Request) -> Response:
        text = updates.download(*_figure_span(request, updates))
        return StreamingResponse(text, media_type="text/csv", headers=_HEADERS)

    routes = [Route("/", page), Route("/static/{name}", static)]
    routes += [Route(f"/{each.__name__}", each) for each in (status, cell, overview, comparison, zoom, download)]
    return _guarded(Starlette(routes=routes), is_loopback(updates.campaign.file.live.host), password)


def _versions(request: Request) -> set[str]:
    """The versions of the parts that the browser has."""
    return set(request.query_params.get("have", "").split("."))


def _figure_span(request: Request, updates: Updates) -> tuple[str, Figure, int, int]:
    """The cell, its figure, and the span of time that a request names."""
    asked = request.query_params
    cell = asked.get("cell", "")
    figure = updates.figure(cell, asked.get("key", ""))
    if figure is None or figure.x_label is not None:
        raise HTTPException(404, "There is no such plot against time. Load the page again.")
    try:
        start_ms, end_ms = (min(max(float(asked[name]), -_LATEST_MS), _LATEST_MS) for name in ("from", "to"))
        return cell, figure, round(start_ms * 1000) * 1000, round(end_ms * 1000) * 1000
    except (KeyError, ValueError):
        raise HTTPException(400, "Give `from` and `to` as milliseconds since 1970.") from None


def _guarded(app: ASGIApp, on_loopback: bool, password: str | None) -> ASGIApp:
    async def guard(scope: Scope, receive: Receive, send: Send) -> None:
        headers, answer = Headers(scope=scope), app
        # Any web site can point a name of its own at 127.0.0.1, and so read the page through the user's browser.
        if on_loopback and not is_loopback(re.sub(r":\d+$", "", headers.get("host", "")).lower()):
            answer = PlainTextResponse("Open this page as 127.0.0.1 or localhost.", 403)
        elif password is not None and not _knows(headers.get("authorization", ""), password):
            challenge = {"WWW-Authenticate": 'Basic realm="calorbus", charset="UTF-8"'}
            answer = PlainTextResponse("This page needs its password, with any user name.", 401, challenge)
        await answer(scope, receive, send)

    return guard


def _knows(authorization: str, password: str) -> bool:
    scheme, _, encoded = authorization.partition(" ")
    try:
        given = base64.b64decode(encoded, validate=True).partition(b":")[2]
    except ValueError:
        return False
    digests = (hashlib.sha256(text).digest() for text in (given, password.encode()))  # of equal length, too
    return hmac.compare_digest(*digests) and scheme.lower() == "basic"
