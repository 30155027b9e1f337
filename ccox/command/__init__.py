"""The parts of the `ccox` command. Nothing heavy is imported until there is work to do."""
