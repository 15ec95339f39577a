from jaxccsi.cli import run

run()
