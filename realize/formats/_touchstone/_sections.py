"""Sorts the lines of a Touchstone file into options, keywords, data rows and comments."""

import cmath
import re
from dataclasses import dataclass, field
from typing import NamedTuple

from realize._core.notes import Note
from realize.formats._source import ContentError

FREQUENCY_UNITS = {"hz": "Hz", "khz": "kHz", "mhz": "MHz", "ghz": "GHz"}
VALUE_FORMATS = {
    "ri": "real and imaginary parts",
    "ma": "magnitude and degrees",
    "db": "dB and degrees",
}
_CHOICES = {"unit": tuple(FREQUENCY_UNITS), "kind": tuple("syzgh"), "format": tuple(VALUE_FORMATS)}
_EXAMPLE = "'# GHz S MA R 50'"
_LISTS = ("reference", "mixed-mode order")
_KEYWORDS = (
    *_LISTS,
    "version",
    "number of ports",
    "two-port data order",
    "number of frequencies",
    "number of noise frequencies",
    "matrix format",
    "network data",
    "noise data",
    "end",
)
_DATA_ROW = re.compile(r"^[^\S\n]*\"?[-+\u2212]?[.,]?\d[^!\n]*", re.MULTILINE)
_FIRST_MARK = re.compile(r"^[^\S\n]*\"?[#\[]", re.MULTILINE)


class NumberedLine(NamedTuple):
    """Part of a line, and its number counted from 1."""

    number: int
    text: str

    def error(self, message: str) -> ContentError:
        return ContentError(message, self.number)


@dataclass(frozen=True)
class OptionLine:
    """The option line. The defaults are those of the specification."""

    unit: str = "ghz"
    kind: str = "s"
    format: str = "ma"
    resistances: tuple[complex, ...] = (50,)


@dataclass
class Sections:
    """The lines of one file by role, and notes on what was left out."""

    options: OptionLine = OptionLine()
    option_line: int | None = None
    keywords: dict[str, NumberedLine] = field(default_factory=dict)
    rows: list[NumberedLine] = field(default_factory=list)
    noise_rows: list[NumberedLine] = field(default_factory=list)
    comments: list[NumberedLine] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def choice(self, keyword: str, allowed: tuple[str, ...]) -> str | None:
        """The argument of a keyword that takes one of a few words."""
        line = self.keywords.get(keyword)
        if line and line.text.lower() not in allowed:
            remedy = f"Use one of {', '.join(allowed)}"
            raise line.error(f"[{keyword.title()}] is {line.text!r:.40}. {remedy}.")
        return line.text.lower() if line else None

    def count(self, keyword: str) -> int | None:
        """The argument of a keyword that takes a positive integer."""
        line = self.keywords.get(keyword)
        if line and not re.fullmatch("0*[1-9][0-9]{0,9}", line.text):
            remedy = "Give a positive whole number"
            raise line.error(f"[{keyword.title()}] is {line.text!r:.40}. {remedy}.")
        return int(line.text) if line else None


def parse_impedance(word: str) -> complex | None:
    """The impedance that `word` spells, or None unless it is finite with a positive real part."""
    try:
        value = complex(word)
    except ValueError:
        return None
    return value if cmath.isfinite(value) and value.real > 0 and "_" not in word else None


def parse_option_line(text: str) -> OptionLine:
    """The fields after '#', given in any order. Raises ValueError with the cause."""
    chosen: dict[str, str] = {}
    resistances: list[complex] = []
    words = re.sub(r"\br\s*=?\s*(?=[\d.(])", "r ", text.lower()).split()
    while words:
        word = words.pop(0)
        role = next((role for role, choices in _CHOICES.items() if word in choices), None)
        if role is not None and chosen.setdefault(role, word) != word:
            raise ValueError(f"has both {chosen[role].upper()} and {word.upper()}")
        if word == "r" and not resistances:
            while words and (value := parse_impedance(words[0])) is not None:
                resistances.append(value)
                words.pop(0)
            if not resistances:
                raise ValueError("has no positive resistance after R")
        elif role is None and not (resistances and word in ("ohm", "ohms")):
            raise ValueError(f"has the unknown field {word!r:.40}")
    return OptionLine(**chosen, resistances=tuple(resistances) or (50,))


def split_sections(text: str) -> Sections:
    """The lines of `text` by role. A file without an option line or without data is refused."""
    sections = Sections()
    current = ""
    for number, whole in enumerate(_standard_lines(text, sections.notes), start=1):
        content, _, comment = whole.partition("!")
        line = NumberedLine(number, content.strip())
        if not line.text:
            sections.comments.append(NumberedLine(number, comment.strip()))
        elif current == "begin information":
            current = "" if _keyword(line.text)[0] == "end information" else current
        elif current == "end":
            raise line.error("the file goes on after [End]. Keep one network a file.")
        elif line.text[0] == "#":
            _add_options(sections, line)
        elif line.text[0] == "[":
            current = _add_keyword(sections, line)
        elif current in _LISTS:
            first = sections.keywords[current]
            sections.keywords[current] = NumberedLine(first.number, f"{first.text} {line.text}")
        elif sections.option_line is None:
            raise line.error(
                f"{line.text!r:.40} comes before any option line, so its units are unknown. Put a "
                f"line such as {_EXAMPLE} above the data, and start each comment with '!'."
            )
        else:
            (sections.noise_rows if current == "noise data" else sections.rows).append(line)
    if current == "begin information":
        raise ContentError("[Begin Information] is never closed. Add [End Information].")
    if not sections.rows:
        lacks_start = "version" in sections.keywords and "network data" not in sections.keywords
        remedy = "Put [Network Data] before its rows" if lacks_start else "Export the sweep again"
        raise ContentError(f"the file has a header but no data. {remedy}.")
    return sections


def _add_options(sections: Sections, line: NumberedLine) -> None:
    try:
        options = parse_option_line(line.text[1:])
    except ValueError as error:
        if sections.option_line is None:
            remedy = f"Write it like {_EXAMPLE}, and start each comment with '!'"
            raise line.error(f"the option line {error}. {remedy}.") from None
        options = None
    if sections.option_line is None and options is not None:
        sections.options, sections.option_line = options, line.number
    elif sections.rows and options not in (None, sections.options):
        cause = "a different option line follows the data, as if two files were joined"
        raise line.error(f"{cause}. Split them.")
    elif options != sections.options:
        text = f"Skipped line {line.number}: only the first option line counts."
        sections.notes.append(Note("lines_skipped", text))


def _keyword(text: str) -> tuple[str, str]:
    name, _, argument = text[1:].partition("]")
    return " ".join(name.lower().replace("_", " ").split()), argument.strip()


def _add_keyword(sections: Sections, line: NumberedLine) -> str:
    """Store a keyword's line, and return the keyword in lower case."""
    name, argument = _keyword(line.text)
    if name == "begin information":
        text = f"Skipped the information block at line {line.number}."
        sections.notes.append(Note("lines_skipped", text))
        return name
    if name not in _KEYWORDS:
        cause = f"the keyword {line.text!r:.40} is not supported. Export plain Touchstone 2.0."
    elif name in sections.keywords:
        cause = f"[{name.title()}] appears twice. Keep one network a file."
    elif name not in ("version", "end") and "version" not in sections.keywords:
        cause = f"[{name.title()}] belongs to version 2. Start the file with '[Version] 2.0'."
    elif argument and name in ("network data", "noise data", "end"):
        cause = f"[{name.title()}] is followed by {argument!r:.40}. Move that to the next line."
    else:
        sections.keywords[name] = NumberedLine(line.number, argument)
        return name
    raise line.error(cause)


def _standard_lines(text: str, notes: list[Note]) -> list[str]:
    """The lines with titles as comments, spaces as separators and points as decimal marks.

    This undoes what a spreadsheet, a locale or an editor did to the file.
    """
    mark = _FIRST_MARK.search(text)
    start = mark.start() if mark else 0
    head, body = text[:start].split("\n")[:-1], text[start:].split("\n")
    for index, line in enumerate(head):
        # Numbers stay, so that data without an option line above it is still refused.
        content, _, comment = line.partition("!")
        if not content.strip(',;" \t'):
            head[index] = f"!{comment}"
        elif re.search(r"[^\W\d_]{2}", content):
            head[index] = "!"
            notes.append(Note("lines_skipped", f"Skipped line {index + 1}, a title."))
    rows = "\n".join(_DATA_ROW.findall(text, start))
    if not re.search('[,;"]', rows):
        return head + body
    has_other_separators = re.search(r'\d[^\S\n]+[-+\d]|;|"', rows)
    is_decimal = bool("." not in rows and has_other_separators and re.search(r"\d,\d", rows))
    role = "were read as decimal marks" if is_decimal else "and semicolons were read as separators"
    notes.append(Note("nonstandard_touchstone", f"Commas {role}, which is not standard."))
    return head + [_without_commas(line, is_decimal) for line in body]


def _without_commas(line: str, has_decimal_commas: bool) -> str:
    content, bang, comment = line.partition("!")
    if has_decimal_commas and not re.search(r"(?i:mixed)|\b[DC]\d", content):
        content = re.sub(r"(?<=\d),(?=\d)", ".", content)
    elif _DATA_ROW.match(content) and re.search(r"\d[^\S\n]+[-+\d]", content):
        # Beside spaces that separate and points for decimals, a comma has no meaning.
        return line
    # A comma stays inside the name of a mixed-mode pair, such as D2,3.
    content = re.sub(r'\b([DC]\d+,\d+)|[,;"]', lambda match: match[1] or " ", content)
    return content + bang + comment
