from linkfit.cli import main

main()
