"""Fail if a built page loads anything from another host, or links to a file that is not there."""

import sys
from pathlib import Path
from urllib.parse import unquote, urlsplit

from bs4 import BeautifulSoup

site, faults = Path(sys.argv[1]), []
for page in [site / "index.html", *site.rglob("*.html")]:
    if "_static" in page.relative_to(site).parts:  # the theme leaves a template there
        continue
    for tag in BeautifulSoup(page.read_text("utf-8"), "html.parser").select("[href], [src]"):
        target = urlsplit(tag.get("href") or tag.get("src") or "")
        if target.netloc and tag.name != "a":
            faults.append(f"{page} loads {target.geturl()}")
        elif not target.scheme and not (page.parent / unquote(target.path)).exists():
            faults.append(f"{page} links to {target.path}, which is not there")
if faults:
    sys.exit("\n".join(dict.fromkeys(faults)))
print(f"{site}: ok")
