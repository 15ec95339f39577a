from jaxccsi.cli import main

main()
