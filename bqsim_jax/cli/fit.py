"""`bqsim fit`: from a file and a formula to a saved fit, its tables and a report."""

import argparse
from pathlib import Path
from typing import Any

from bqsim_jax.cli.common import add_file_options, add_model_options, check_outputs, file_options, model_of, printable

RESULTS = ("fit.nc", "summary.csv", "slopes.csv", "table.tex", "table.html", "report.html")
OF_GROUPS = "group_effects.csv"


def _taus(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give numbers between commas, as in 0.1,0.5,0.9, not {text!r}") from None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("data", type=Path, help="a CSV, TSV, Excel, Parquet, Stata or SPSS file")
    add("formula", help='such as "y ~ a + log(b)" or "y ~ ."')
    add("--tau", type=_taus, default=[0.5], help="quantile levels, such as 0.1,0.5,0.9 (default: 0.5)")
    add("--out", type=Path, default=Path("results"), help=f"folder for {', '.join(RESULTS)} (default: results)")
    add("--linear", metavar="TERMS", help='terms beside the index, such as "region + age"')
    add("--weights", metavar="COLUMN", help="weights on the rows' check losses")
    add("--groups", metavar="COLUMN", help="clusters of dependent rows")
    add("--event", metavar="COLUMN", help="which survival times end in the event; or write Surv(time, event)")
    add("--model", choices=("calibrated", "flexible", "paper"), help="default: calibrated, or paper for its samplers")
    add(
        "--prior", default="lasso", help="on the index: lasso (default), ridge, g, elastic_net, normal_gamma, horseshoe"
    )
    add("--linear-mean", action="store_true", help="let the paper's link extrapolate along a line, as others do")
    add(
        "--transform",
        choices=("auto", "none", "sqrt", "log", "logit"),
        default="auto",
        help="the response's scale in the model",
    )
    add("--sampler", default="auto", help="auto (default), variational, nuts; or the paper's collapsed, uncollapsed")
    add("--chains", type=int, default=4, help="default: 4")
    add("--warmup", type=int, help="warm-up sweeps in each chain (default: chosen for you)")
    add("--draws", type=int, help="draws in each chain (default: 2,000 in all)")
    add("--seed", type=int, default=0, help="default: 0")
    add("--dtype", default="float64", help="float64 (default) or float32")
    add("--quiet", action="store_true", help="no progress bar and no summary; warnings still show")
    add_model_options(parser)
    add_file_options(parser)


def run(args: argparse.Namespace) -> None:
    """Fit, and write the results."""
    import bqsim_jax as bq
    from bqsim_jax.data.checks import check_taus
    from bqsim_jax.data.files.for_model import read_training
    from bqsim_jax.data.output import atomic_path, write_csv
    from bqsim_jax.data.special_terms import take_apart
    from bqsim_jax.results.paper_table import laid_out

    taus = check_taus(args.tau)
    outputs = [
        args.out / name for name in RESULTS + (OF_GROUPS,) * bool(args.random or take_apart(args.formula).random)
    ]
    check_outputs(outputs, [args.data], args.overwrite)
    names = "linear", "weights", "groups", "event", "random"
    roles: dict[str, Any] = {name: getattr(args, name) or None for name in names}
    numbers = [limit for limit in args.censored or () if isinstance(limit, str)]
    transform = None if args.transform == "none" else args.transform
    model = model_of(args, prior=args.prior, linear_mean=args.linear_mean, transform=transform)
    frame = read_training(
        args.data, args.formula, file_options(args), **roles, smooth=args.smooth or (), numbers=numbers
    )
    fit = bq.fit(
        args.formula,
        frame,
        taus,
        model=model,
        smooth=args.smooth,
        censored=args.censored,
        progress=not args.quiet,
        **roles,
        **{name: getattr(args, name) for name in ("missing", "sampler", "chains", "warmup", "draws", "seed", "dtype")},
    )
    saved, summary, slopes, latex, html, report, *of_groups = outputs
    fit.save(saved)  # first, since the rest can be made from it
    for stale in outputs[1:]:  # an interruption must not leave an older fit's beside this one
        stale.unlink(missing_ok=True)
    write_csv(fit.summary(), summary)
    if fit._record.variables.names:
        write_csv(effects := fit.slopes(), slopes)
        table = laid_out(fit._record, effects)
        for path, text in ((latex, table.to_latex()), (html, '<meta charset="utf-8">\n' + table.to_html())):
            with atomic_path(path) as temporary:
                temporary.write_text(text, encoding="utf-8")
    if of_groups:
        write_csv(fit.group_effects(), *of_groups)
    fit.report(report)
    if not args.quiet:
        print(printable(f"{fit!r}\n\nWrote {', '.join(str(path) for path in outputs if path.exists())}"))
