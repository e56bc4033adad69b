"""The language of mechanisms and custom circuits. Start at `parser`; `codegen` compiles it."""
