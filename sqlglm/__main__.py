from sqlglm.interfaces.cli.commands import main

main()
