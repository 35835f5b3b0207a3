from torchedu.cli.main import main

main()
