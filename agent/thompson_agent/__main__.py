from thompson_agent.cli import main

main(prog_name="thompson-agent")
