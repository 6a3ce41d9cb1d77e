"""`LocalCurvature`: blocks send back diagonals where those may pass, and samples elsewhere.

| File | Job |
|---|---|
| `steps` | Which steps are hidden, entrywise or norms, and how deep the network is |
| `footprints` | Which entries one weight can move, and so where a diagonal may pass |
| `crossings` | The cross terms where two paths from one parameter meet, as in a gate |
| `sources`, `attention` | Sending a diagonal, passing it on, and turning it into samples |
| `method` | The choice among those for each step |
"""
