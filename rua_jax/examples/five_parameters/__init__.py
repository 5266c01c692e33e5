"""One output of five parameters: a stand-in shaped like the NASA Langley challenge of 2014."""
