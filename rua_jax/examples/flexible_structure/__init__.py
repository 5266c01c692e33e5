"""A controlled flexible structure: a stand-in shaped like the NASA Langley challenge of 2019."""
