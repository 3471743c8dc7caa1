"""A page whose links name the backend itself, and the proxies that rewrite them."""

import re

from proxies import Proxy, Rig

LINKS_IN_A_PAGE = 1000
# About 200 bytes.
ROW = ('<tr class="entry"><td><a href="{base}/orders/{number}" title="Open">Order {number}</a></td>'
       '<td class="text">Two boxes of paper, sent to the second floor</td>'
       "<td>2024-05-01</td></tr>\n")


def write_page(rig: Rig, name: str, links: int) -> str:
    """Returns its public path."""
    base = f"http://127.0.0.1:{rig.port}/app"
    rows = "".join(ROW.format(base=base, number=number) for number in range(links))
    (rig.files / "app" / name).write_text(
        '<!DOCTYPE html>\n<html><head><meta charset="utf-8"><title>Orders</title></head>'
        f"<body><table>\n{rows}</table></body></html>\n")
    return f"/app/{name}"


def rewriting_proxies(rig: Rig) -> list[Proxy]:
    base = f"http://127.0.0.1:{rig.port}/app"
    return [
        rig.samlgate(app="rewrite_links = true"),
        rig.from_script("mod_proxy_html", "proxy-html", base, "RequestHeader set X-Uid alice"),
        rig.nginx(settings=f"sub_filter {base}/ /app/; sub_filter_once off;")]


def check_rewritten(proxy: Proxy, path: str, links: int) -> None:
    connection = proxy.connect()
    connection.request("GET", path, headers=proxy.credentials())
    page = connection.getresponse().read().decode()
    if len(re.findall(f'href="(?:{proxy.url})?/app/orders/', page)) != links:
        raise RuntimeError(f"{proxy.name} did not rewrite every link: {page[:500]}")
