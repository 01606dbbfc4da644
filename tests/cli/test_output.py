import pandas as pd

from bvarjax.cli.output import FileNames, write_tables


def test_a_file_name_ends_with_a_whole_word(tmp_path):
    write_tables({"Coefficients at 2009Q3: posterior standard deviation": pd.DataFrame([1])}, tmp_path, "summary")
    [path] = tmp_path.iterdir()
    assert path.name == "summary-coefficients_at_2009q3_posterior_standard_deviation.csv"
    assert FileNames().claim("deviations " * 30) == "_".join(["deviations"] * 4)
