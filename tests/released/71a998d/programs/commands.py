"""The command line, as a script reads it."""

import csv
import json
import shlex
import subprocess
import sys
from pathlib import Path


def command(line):
    ran = subprocess.run([sys.executable, "-m", "risk_agents", *shlex.split(line), "--json"], capture_output=True)
    assert ran.returncode == 0, ran.stderr
    return json.loads(ran.stdout)


def table(path):
    return list(csv.reader(Path(path).read_text("utf-8").splitlines()))


def run(files):
    files = shlex.quote(str(files))
    solved = command("solve risk/Inventory-v0 --risk expectile:0.9 -k shortage_cost=20 --out solved.zip")
    yield "solve", {key: solved[key] for key in ("average_risk", "policy")}
    yield "show", command("show solved.zip --out policy.csv")["policy"]
    yield "policy file", [row[:2] for row in table("policy.csv")]

    trained = command("train risk/Inventory-v0 --risk expectile:0.9 --agent sync-ubsr --steps 500000 --seed 0")
    yield "train", {key: value for key, value in trained.items() if key.endswith("risk") and key != "risk"}, 0.03

    columns = "--column state=condition --column next_state=next_condition"
    fitted = command(f"fit {files}/pumps.csv --risk expectile:0.9 {columns} --min-count 5 --pessimism 4")
    yield "fit", {key: fitted[key] for key in ("average_risk", "policy")}
    yield "fit held out", fitted["held_out_risk"], 0.03

    compared = command("compare risk/MachineReplacement-v0 --risk mean --risk expectile:0.9 --report compared.html")
    yield "compare", compared["average_risks"]

    shop = command(
        f"advise inventory {files}/shop.csv --values sold --by item --cycle week --in-stock in_stock "
        f"--items {files}/items.csv -k holding_cost=0.1 -k shortage_cost=2 -k waste_cost=1 --stock {files}/stock.csv "
        "--risk mean --out orders.csv"
    )
    header, *orders = table("orders.csv")
    yield "orders file", [header[:2], [row[0] for row in orders]]
    yield "units ordered", sum(float(row[1]) for row in orders), 0.35

    water = command(
        f"advise reservoir {files}/shop.csv --values sold --where item=bread --cycle week -k levels=20 --risk mean "
        "--out rule.csv"
    )
    yield "rule file", table("rule.csv")[0]
    outputs = {"solve": solved, "train": trained, "fit": fitted, "compare": compared, "shop": shop, "water": water}
    yield "keys", {name: dict.fromkeys(output, True) for name, output in outputs.items()}
