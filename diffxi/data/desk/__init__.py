"""The files of a desk besides returns and forecasts. All are opened by the one reader."""
