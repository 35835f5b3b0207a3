"""A MkDocs hook that adds the README and the examples to the site, so that the pages' plain links work there.

The site's root stands for both the repository's root and `docs/`.
"""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
LISTINGS = ("examples/*.py", "examples/laws/*.toml", "benchmarks/hand_rules.py")
LANGUAGES = {".py": "python", ".toml": "toml"}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    michigan = "examples/michigan/README.md"
    pages = {"index.md": (ROOT / "README.md").read_text(), michigan: (ROOT / michigan).read_text()}
    for path in (path for pattern in LISTINGS for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        pages[f"{name}.md"] = f"# `{name}`\n\n```{LANGUAGES[path.suffix]}\n{path.read_text()}```\n"
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    markdown = re.sub(r'(\]\((?:\.\./)*|src=")docs/', r"\1", markdown)
    markdown = re.sub(r"\]\(\.\./(examples|benchmarks)/", r"](\1/", markdown)
    return re.sub(r"(\]\((?:examples|benchmarks)/[^)]+\.(?:py|toml))\)", r"\1.md)", markdown)
