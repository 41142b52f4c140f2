"""Give each `demos/demo_NAME.py` a page, and show them all where a page says `<!-- gallery -->`.

The first line of its docstring is the title, and the rest is Markdown. Its picture is
`docs/gallery/NAME.png`. The pages are written beside the pictures, where git ignores them.
"""

import ast
from pathlib import Path

from sphinx.application import Sphinx

DEMOS = Path(__file__).parents[2] / "demos"
PAGE = """\
# {title}

![{title}]({name}.png)

{text}

```sh
sh tools/env.sh real python demos/demo_{name}.py
```

## The program

Download [demo_{name}.py](../../demos/demo_{name}.py). It imports {helpers} from its folder.

````python
{code}
````
"""


def demos() -> dict[str, tuple[str, str]]:
    """The title and the page of each, by name."""
    found = {}
    for path in sorted(DEMOS.glob("demo_*.py")):
        name, source = path.stem.removeprefix("demo_"), path.read_text()
        tree = ast.parse(source)
        title, _, text = ast.get_docstring(tree).partition("\n")
        imported = (f"{node.module}.py" for node in tree.body if isinstance(node, ast.ImportFrom))
        helpers = ", ".join(f"[{f}](../../demos/{f})" for f in imported if (DEMOS / f).exists())
        code = "\n".join(source.splitlines()[tree.body[0].end_lineno :]).strip()
        title = title.removesuffix(".")
        found[name] = (
            title,
            PAGE.format(title=title, name=name, text=text, helpers=helpers, code=code),
        )
    return found


def write_pages(app: Sphinx) -> None:
    for old in app.srcdir.glob("gallery/*.md"):
        old.unlink()
    for name, (_, page) in demos().items():
        (app.srcdir / f"gallery/{name}.md").write_text(page)


def show(app: Sphinx, page: str, source: list[str]) -> None:
    """In the Markdown the mark is a comment, which nobody sees."""
    if "<!-- gallery -->" in source[0]:
        cards = [
            f"**[{title}](gallery/{name}.md)**\n\n[![{title}](gallery/{name}.png)](gallery/{name}.md)"
            for name, (title, _) in demos().items()
        ]
        cards.append("```{toctree}\n:hidden:\n:glob:\n:titlesonly:\n\ngallery/*\n```")
        source[0] = source[0].replace("<!-- gallery -->", "\n\n".join(cards))


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages)
    app.connect("source-read", show)
