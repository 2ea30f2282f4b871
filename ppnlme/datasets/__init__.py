"""Classic data sets, as DataFrames. README.md in this folder gives their sources."""

from importlib.resources import files

import pandas as pd

__all__ = ["phenobarbital", "theophylline"]


def theophylline() -> pd.DataFrame:
    """Serum theophylline in 12 subjects after one oral dose, 10 samples each.

    The columns are ID, TIME (h), DOSE (mg), WT (kg) and DV (mg/L). DOSE is the recorded mg/kg times the weight.
    The 12 pre-dose samples at time 0 are left out, as a single-dose model predicts exactly 0 there.

    From a study by Dr. Robert Upton, reported by Boeckmann, Sheiner and Beal (1994), NONMEM Users Guide, Part V,
    and distributed as `Theoph` in R's `datasets` package.

    Examples:
        >>> theophylline().head(2)
           ID  TIME     DOSE    WT    DV
        0   1  0.25  319.992  79.6  2.84
        1   1  0.57  319.992  79.6  6.57
    """
    return _read("theophylline.csv")


def phenobarbital() -> pd.DataFrame:
    """Serum phenobarbital in 59 newborn infants given repeated doses: 589 doses and 155 samples, in NONMEM layout.

    The columns are ID, TIME (h), AMT (0 on sample rows), WT (birth weight, kg), APGAR (the 5-minute score) and
    DV (missing on dose rows).

    From Grasela and Donn (1985), Developmental Pharmacology and Therapeutics 8, 374-383, distributed as `Phenobarb`
    in R's `nlme` package by Pinheiro, Bates and the R Core Team.

    Examples:
        >>> phenobarbital().head(2)
           ID  TIME   AMT   WT  APGAR    DV
        0   1   0.0  25.0  1.4      7   NaN
        1   1   2.0   0.0  1.4      7  17.3
    """
    return _read("phenobarbital.csv")


def _read(name: str) -> pd.DataFrame:
    with files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file, na_values=".")
