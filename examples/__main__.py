"""Runs the examples that need no download, and redraws their figures."""

from examples import applications, consolidation, epidemic, flood, laplace, paper, pruning, training

for example in (paper, flood, epidemic, training, pruning, laplace, consolidation, applications):
    print(f"\n{(example.__doc__ or '').splitlines()[0]}\n")
    example.main()
