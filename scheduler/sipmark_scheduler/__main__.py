from sipmark_scheduler.cli import main

main()
