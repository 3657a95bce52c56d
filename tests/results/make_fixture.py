"""Write the saved fit that pins a format version, and what it predicts. Run it once for each new version."""

from pathlib import Path

import numpy as np
import pandas as pd

import bqsim_jax as bq
from bqsim_jax.results.storage import FORMAT_VERSION

if __name__ == "__main__":
    rng, n = np.random.default_rng(1), 60
    frame = pd.DataFrame({"dose (mg)": rng.lognormal(size=n), "âge": rng.uniform(20, 70, n), "w": rng.uniform(1, 2, n)})
    frame["site"], frame["ward"] = rng.choice(["east", "north", "south"], n), np.arange(n) // 3
    index = np.log(frame["dose (mg)"]) + (frame["âge"] - 45) / 20
    frame["score"] = np.tanh(index) + (frame["site"] == "north") + 0.2 * rng.normal(size=n)
    options = {"linear": "site", "weights": "w", "groups": "ward", "chains": 2, "draws": 20}
    fit = bq.fit("score ~ log(`dose (mg)`) + scale(âge)", frame, [0.75, 0.5], **options)

    # Inside the fitted range, outside it, and with a gap.
    new = pd.DataFrame(
        {"dose (mg)": [1, 2, 90, 1], "âge": [30, 50, 90, None], "site": ["south", "north", "east", "east"]}
    )
    stem = Path(__file__).parent / "files" / f"fit_v{FORMAT_VERSION}"
    fit.save(stem.with_suffix(".nc"))
    new.join(fit.predict_interval(new).set_index("row")).to_csv(stem.with_suffix(".csv"), index_label="row")
