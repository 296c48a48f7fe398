"""`sfc reload`: apply the changes in the controller's scenario file."""

from orchestrator.cli.common import JsonFlag, new_app, print_json
from orchestrator.cli.connecting import with_client
from orchestrator.cli.printing import RUNNING, UNDER_WAY, say
from orchestrator.client import Client

app = new_app()


@app.command()
@with_client
def reload(client: Client, json: JsonFlag = False) -> None:
    """Have the controller read its scenario file again, and apply the difference."""
    answer = client.reload()
    if json:
        print_json(answer)
    elif answer == RUNNING:
        say(UNDER_WAY)
    else:
        changes = {key: answer[key] for key in ("added", "changed", "removed")}
        say(
            "Reloaded."
            if any(changes.values())
            else "Reloaded. The scenario's chains are as before."
        )
        down = _reasons(client) if changes["added"] or changes["changed"] else {}
        for change, ids in changes.items():
            for id in ids:
                say(f"  {change} {id}" + (f", which is down: {down[id]}" if id in down else ""))


def _reasons(client: Client) -> dict[str, str]:
    return {chain["id"]: chain["reason"] for chain in client.chains(state="down")}
