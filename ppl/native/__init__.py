"""Expressions and loops to machine code, through LLVM."""
