"""Mathematics alone: side matrices, contractions, regressions and Kalman filters. No files and no flags."""
