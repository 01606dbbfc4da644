"""The assembler, which builds a VAR's sampler, density and future from the parts in its four slots."""
