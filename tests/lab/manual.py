"""The manual's examples, so that tests run the very text that users copy."""

import re
from pathlib import Path


def example(page, words):
    """The one code block of docs/PAGE.md that has those words."""
    manual = (Path(__file__).parents[2] / f"docs/{page}.md").read_text()
    [found] = [each for each in re.findall(r"```\w+\n(.*?)```", manual, re.S) if words in each]
    return found
