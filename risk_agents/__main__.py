from risk_agents.cli import main

main()
