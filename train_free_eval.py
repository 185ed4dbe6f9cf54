"""Evaluate the estimators; the same as the command `mtcpd-eval`."""

from mtcpd_torch.cli.evaluate import main

if __name__ == "__main__":
    main()
