"""The `jaxdfo` command, one file per subcommand."""
