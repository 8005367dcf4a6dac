from sqlglm.cli.commands import main

main()
