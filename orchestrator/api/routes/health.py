"""The routes that need no token: for load balancers, supervisors and Prometheus."""

from typing_extensions import TypedDict

from orchestrator.api.http import (
    HttpRequest,
    HttpResponse,
    HttpRoutes,
    Problem,
    ProblemError,
    json_response,
)
from orchestrator.api.metrics import CONTENT_TYPE
from orchestrator.api.scrapes import scrape

route = HttpRoutes()


class Health(TypedDict):
    status: str


@route("GET", "/healthz", {200: Health})
async def check_health(request: HttpRequest) -> HttpResponse:
    """Tell that the process answers. A standby is healthy too."""
    return json_response(Health(status="ok"))


@route("GET", "/readyz", {200: Health, 503: Problem})
async def check_readiness(request: HttpRequest) -> HttpResponse:
    """Tell whether this controller is in charge and in step with its switches."""
    if (reason := await request.service.not_ready()) is not None:
        raise ProblemError(503, reason)
    return json_response(Health(status="ready"))


@route("GET", "/metrics", {200: bytes})
async def scrape_metrics(request: HttpRequest) -> HttpResponse:
    """Give the metrics in Prometheus's text format."""
    return HttpResponse(200, {"Content-Type": CONTENT_TYPE}, await scrape(request.service))
