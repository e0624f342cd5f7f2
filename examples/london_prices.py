"""London house prices, as in the paper: python london_prices.py PRICES.csv

The table has a row a month and a column a borough. HM Land Registry publishes such prices as the
UK House Price Index, and the London Datastore as a workbook by borough.
"""

import sys

import buhda_dask

returns = buhda_dask.open_panel(sys.argv[1], transform="log-return")
result = returns.buhda.detect(method="paper", pca=True)
print(result.buhda.table(series=3).to_string())
result.buhda.plot(returns).figure.savefig("london_prices.png")
