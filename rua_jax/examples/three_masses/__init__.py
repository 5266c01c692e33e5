"""Three masses on six springs, three of them uncertain and correlated."""
