from models.arellano_bover_labeaga1997 import replicate, specification


def test_the_tables_have_the_papers_degrees_of_freedom():
    model = specification.hours_and_wages(specification.simulated_data())
    for tables in replicate.COLUMNS:
        row = replicate.als_table(model, tables).loc["S[hours]"].drop("truth")
        assert [cell.split()[1] for cell in row] == ["(58)", "(58)", "(42)"]


def test_the_levels_equations_overstate_the_lag():
    table = replicate.levels_table(specification.simulated_data(), "tobit")
    estimate, ratio = (float(part.strip("()")) for part in table.iloc[0, 0].split())
    assert estimate - specification.TRUTH["ar1[hours, hours]"] > 4 * estimate / ratio
