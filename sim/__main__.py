from fedeeg.imports import ignore_working_folder

if __name__ == "__main__":
    ignore_working_folder()
    from sim.cli import app

    app(prog_name="python -m sim")
