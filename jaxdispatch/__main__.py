from jaxdispatch.cli import main

main()
