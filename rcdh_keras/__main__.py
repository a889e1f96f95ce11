from rcdh_keras.cli.main import main

main()
