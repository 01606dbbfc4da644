"""The share of an optimism or news shock in stock prices, on the data of Arias, Rubio-Ramírez and Waggoner (2018)."""

import argparse
from pathlib import Path

import bvarjax as bv

HORIZON = 40


def main() -> None:
    """Print the median share under each identification, as a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the data set `optimism` of the R package bsvarSIGNs")
    data = bv.read(parser.parse_args().data)
    productivity, stock_prices = data.columns[:2]
    rules = {"optimism": {productivity: 0, stock_prices: "+"}}
    identifications = {
        "A sign and a zero, with the paper's weights": bv.identify.Signs(rules, standardize=False),
        "The same, with our default weights": bv.identify.Signs(rules),
        "Max-share news, at one horizon": bv.identify.MaxShare(productivity, HORIZON, news=True),
        "The same, summed over horizons": bv.identify.MaxShare(productivity, HORIZON, news=True, summed=True),
    }
    fit = bv.fit(bv.BVAR(4, bv.priors.Diffuse()), data, num_samples=4000, progress=False)
    print("| Identification | Median share |\n|---|---|")
    for name, identification in identifications.items():
        share = fit.fevd(HORIZON, identification, variables=stock_prices).median()[-1, 0, 0]
        print(f"| {name} | {float(share):.2f} |")


if __name__ == "__main__":
    main()
