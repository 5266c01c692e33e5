"""Speed against peers, and statistical studies too long for the tests. Run from the checkout."""
