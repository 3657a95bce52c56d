"""What R's formulas allow and ours do not, each with what to write in its place."""

import re

OWN_COLUMN = "Compute it as a column of the data"
# A pattern in the formula's text, outside quotes and backticks, and the advice.
ADVICE = {
    r"\w+\$\w": "Name the column alone, as in y ~ x, and pass its frame.",
    r"\w::": "Leave the package's name out, as in ns(x, df=4).",
    r"\brelevel\(": 'Write C(x, ref="name").',
    r"\b(as\.)?ordered\(|\bcontr\.(sum|poly|helmert)|\blevels *=|\blabels *=": 'Write C(x), or C(x, ref="name").',
    r"\bas\.(numeric|double|integer)\(": "Write x for a number. Convert text with pandas.to_numeric first.",
    r"\bas\.(Date|POSIXct)\(": "Write the column's name: dates count in days.",
    r"\bifelse\(": "Write a condition as I(x > 0), which is 0 or 1, and multiply it by what you need.",
    r"\bp(max|min)\(": "Write max(x, c) as I(c + (x - c) * (x > c)).",
    r"\bcut\(": "Write C(I((x > 10) + (x > 20))), or s(x) for a curve.",
    r"\binteraction\(": "Write a * b.",
    r"\braw *=": "Write poly(x, 2), or x + I(x^2) for raw powers.",
    r"\b(Boundary\.)?knots *=|\b(bs|ns)\([^()]*(degree|intercept) *=": "Write bs(x, df=5) or ns(x, df=4).",
    r"\b(qss|lo|rcs|pspline)\(|\bs\([^()]*\w+ *=": "Write s(x), which learns its own smoothness.",
    r"\b(te|ti|t2)\(|\bs\([^()=]*,": 'Write s(a) + s(b) + a:b, or use model="flexible".',
    r"\blog\([^()]*,": "Write log2(x), log10(x) or I(log(x) / log(3)).",
    r"\bscale\([^()]*,": "Write scale(x) or center(x).",
    r"\b(cluster|Error|frailty)\(": "For clusters pass groups=, and for their effects write (1 | group).",
    r"\bstrata\(": "Put the factor in linear=.",
    r"\bSurv\(": "Write Surv(time, event) alone on the left of the formula.",
    r"\bcbind\(": "Fit one response at a time, and join predictors with +.",
    r"\b(lag|diff|rank|round|floor|mean|sd|median|is\.na)\(": f"{OWN_COLUMN}.",
    r"%%": "Write % for a remainder, as in I(x % 7).",
    r"%/%": "Write I((x - x % 7) / 7).",
    r"%(?!in%)[\w*]%": f"{OWN_COLUMN}.",
    r"&": "Write I((a > 0) * (b > 0)).",
    r"\([^()]*[<>=][^()]*\|": "Write I((a > 0) + (b > 0) > 0).",
    r"!(?!=)": 'Write the opposite comparison, as in I(x <= 0), I(g != "a") or I(1 - flag).',
    r"\b(TRUE|FALSE)\b": "Write 1 or 0, or the name of a column of truth values alone.",
    r"(?<!\.)\bpi\b": "Write np.pi, or 3.14159265.",
    r"\d+L\b": "Write the number without L.",
}


def advice(formula: str) -> str | None:
    """For the first of R's habits that a formula shows."""
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "x", formula)
    found = ((re.search(pattern, bare), words) for pattern, words in ADVICE.items())
    return next((f"{hit[0].strip()!r} is R's spelling. {words}" for hit, words in found if hit), None)
