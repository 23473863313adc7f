from netdmpc.cli import main

main()
