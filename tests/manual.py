"""Reading a page's examples, and comparing the output that it shows with what is printed."""

import re
import shlex
import textwrap
from dataclasses import dataclass
from decimal import Decimal

COMMAND = r"(?:\w+=\S+ )*(?:diffxi|python|torchrun|pytest) "
BLOCK = re.compile(
    r"(?P<excused><!-- not run: .+ -->\n+)?"
    r"(?:^ *```(?P<language>\w*)\n(?P<fenced>(?s:.*?))^ *```"
    rf"|(?<=\n\n)(?P<indented>(?:    {COMMAND}.*\n)+))",
    re.MULTILINE,
)
FIGURE = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]\d+)?")


@dataclass(frozen=True)
class Example:
    language: str  # python, sh (one command), text (output), or that of a block that is only shown
    code: str

    @property
    def words(self):
        """A command's words, without its comment and the variables set before it."""
        words = shlex.split(self.code, comments=True)
        return words[next(k for k, word in enumerate(words) if "=" not in word) :]


def examples(page):
    """A page's blocks in order, less those that follow a comment `<!-- not run: REASON -->`."""
    for block in BLOCK.finditer(page):
        if block["excused"]:
            continue
        code = textwrap.dedent(block["fenced"] or block["indented"])
        if block["language"] == "sh" or (not block["language"] and re.match(COMMAND, code)):
            lines = code.replace("\\\n", " ").splitlines()
            yield from (Example("sh", line) for line in lines if shlex.split(line, comments=True))
        else:
            yield Example(block["language"] or "text", code)


def is_printed(line, printed):
    """Whether some printed line holds this one's words, with figures that agree."""
    texts = [re.escape(text) for text in FIGURE.split(" ".join(line.split()))]
    pattern = re.compile(r"(?<![\d.+-])" + f"({FIGURE.pattern})".join(texts))
    return any(
        all(map(agree, FIGURE.findall(line), found.groups()))
        for each in printed.splitlines()
        for found in pattern.finditer(" ".join(each.split()))
    )


def agree(shown, printed):
    """Counts and dates are exact. Processors may differ by two in another figure's last digit."""
    shown, printed = (Decimal(text.replace(",", "")) for text in (shown, printed))
    last_place = shown.as_tuple().exponent
    # A converged loss is all rounding, so no place finer than this is compared.
    slack = 2 * Decimal(10) ** max(last_place, -8) if last_place else 0
    return abs(shown - printed) <= slack
