from mvref.cli import run

if __name__ == "__main__":
    run()
