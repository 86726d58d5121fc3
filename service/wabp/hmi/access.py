"""Who may read the HMI, and what a browser may do with its pages."""

import hmac
import ipaddress
from contextlib import suppress

from aiohttp import BasicAuth, web

_PROBES = ("/healthz", "/readyz")  # they tell nothing about the grid, and an orchestrator has no token

HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
    "img-src data:; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def check_access(request: web.Request, token: str | None) -> None:
    """Raises the refusal, if there is one."""
    if request.path in _PROBES:
        return
    if token is None:
        # A web page can point a name of its own at 127.0.0.1, and so read from here.
        if not _names_this_machine(request):
            raise web.HTTPForbidden(text="Without a token, the HMI answers only at localhost or a loopback address.\n")
    elif not hmac.compare_digest(_offered_token(request).encode(errors="replace"), token.encode()):
        raise web.HTTPUnauthorized(
            text="Give the HMI's token as the password, with any user name, or as a bearer token.\n",
            headers={"WWW-Authenticate": 'Basic realm="wabp: the token is the password"'},
        )


def _names_this_machine(request: web.Request) -> bool:
    with suppress(ValueError):
        host = request.url.host or ""
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


def _offered_token(request: web.Request) -> str:
    header = request.headers.get("Authorization", "")
    scheme, _, rest = header.partition(" ")
    if scheme.lower() == "bearer":
        return rest.strip()
    with suppress(ValueError):
        return str(BasicAuth.decode(header).password)
    return ""
