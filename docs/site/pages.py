"""MkDocs hooks. They add the README, the notebooks and the examples to the site, and set formulas.

Links are written for the repository, and are turned here into those of the site.
"""

import base64
import json
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parents[2]
LINKS = {
    r"\]\(docs/": "](",
    r"\]\((\.\./)?CONTRIBUTING\.md": "](contributing.md",
    r"\]\(LICENSE\)": "](LICENSE.txt)",
    r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb": r"](\1.md",
    r"\]\(\.\./scripts/examples/([\w.]+)\)": r"](examples/\1.txt)",
}


def on_files(files: Files, config: Any) -> Files:
    sources = {
        "index.md": "README.md",
        "contributing.md": "CONTRIBUTING.md",
        "LICENSE.txt": "LICENSE",
    }
    contents = {name: (ROOT / source).read_bytes() for name, source in sources.items()}
    contents |= {
        f"examples/{x.name}.txt": x.read_bytes() for x in ROOT.glob("scripts/examples/*.*")
    }
    for notebook in ROOT.glob("notebooks/*.ipynb"):
        contents |= _page_of(notebook)
    for name, content in contents.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    for written, shown in LINKS.items():
        markdown = re.sub(written, shown, markdown)

    def formula(match: re.Match[str]) -> str:
        return f"<div>{convert(match[1], display='block')}</div>"

    return re.sub(r"(?ms)^\$\$(.*?)\$\$$", formula, markdown)


def _page_of(notebook: Path) -> dict[str, bytes]:
    """Its Markdown, with the outputs that it was saved with, and its pictures."""
    parts, found = [], {}
    for cell in json.loads(notebook.read_text())["cells"]:
        source = "".join(cell["source"]).replace("](../docs/", "](../")
        parts.append(source if cell["cell_type"] == "markdown" else f"```python\n{source}\n```")
        for output in cell.get("outputs", []):
            data = output.get("data", {"text/plain": output.get("text", "")})
            if "image/png" in data:
                name = f"{notebook.stem}-{len(found)}.png"
                found[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                parts.append(f"![The cell's picture]({name})")
            elif output.get("name") != "stderr":
                parts.append(f"```text\n{''.join(data['text/plain']).strip()}\n```")
    return found | {f"notebooks/{notebook.stem}.md": "\n\n".join(parts).encode()}
