"""Emulated radios behind the real libSoapySDR, which reaches them through a module of ours."""
