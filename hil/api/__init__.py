"""What `import hil` exports: thin facades, so that the classes behind them stay free to change."""
