"""The manual and the completion, held to the parsers.

The programs list their tables when they refuse a word, so a new word cannot be missed.
"""
import pathlib
import re
import shlex
import subprocess

import pytest

from cbtnet.daemon import CBTCTL, CBTD

TOP = pathlib.Path(__file__).resolve().parents[2]
PAGES = sorted(TOP.glob("docs/*.[58]"))
EXAMPLE = TOP / "user/system/cbtd.conf"
WRONG = "no-such-word"


def attempt(*command, **options):
    return subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          timeout=60, **options)


def words_expected(*command):
    found = re.search(rf'unknown [\w -]+ "{WRONG}"; expected (.*)', attempt(*command).stderr)
    return set(re.split(", | or ", found[1])) if found else set()


def keywords_after(*words):
    return words_expected(CBTD, "--check", "-e", " ".join([*words, WRONG]))


@pytest.fixture
def commands_after(tmp_path):
    return lambda *words: words_expected(CBTCTL, "-s", tmp_path / "no.sock", *words, WRONG)


def flags(program):
    source = "".join(path.read_text() for path in TOP.glob(f"user/{program}/*.c"))
    letters = re.search(r'getopt_long\(argc, argv, "(.*?)"', source)[1]
    return ({f"-{letter}" for letter in letters if letter.isalpha()} |
            {f"--{name}" for name in re.findall(r'\{"([\w-]+)", \w+_argument', source)})


def entries(page):
    """The heads of the page's list items, without their markup."""
    heads = re.findall(r"^\.It (.*)", (TOP / "docs" / page).read_text(), re.M)
    return [[word for word in head.replace("Fl ", "-").split() if not word.istitle()]
            for head in heads]


def literal_blocks(path):
    text = path.read_text()
    if path == EXAMPLE:
        return [text, re.sub(r"^#(?=\S)", "", text, flags=re.M)]
    if path in PAGES:
        return (re.findall(r"^\.Bd -literal.*?\n(.*?)^\.Ed", text, re.M | re.S) +
                re.findall(r"^\.Dl (.*)", text, re.M))
    return (re.findall(r"^```\w*\n(.*?)^```", text, re.M | re.S) +
            re.findall(r"(?<=\n\n)(?: {4}.*\n+)+", text))


def examples(path):
    """Each block that holds a statement, and the statements of each `cbtd -e` command."""
    statements = keywords_after()
    for block in literal_blocks(path):
        if statements & set(re.findall(r"^\s*(\S+)", block, re.M)):
            yield block
        for command in re.findall(r"\bcbtd .*-e .*", block.replace("\\\n", " ")):
            words = shlex.split(command)
            yield "\n".join(word for flag, word in zip(words, words[1:]) if flag == "-e")


def complete(*words):
    script = '''source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        read -r _ _ function _ < <(complete -p "$1")
        "$function" "$1" "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"
        printf "%s\\n" "${COMPREPLY[@]}"'''
    done = attempt("bash", "-c", script, TOP / "user/system/completion.bash", *words)
    assert not done.stderr
    return set(done.stdout.splitlines()) - {""}


def test_the_man_pages_pass_lint():
    assert len(PAGES) == 3
    done = attempt("mandoc", "-Tlint", "-Wstyle", *PAGES)
    # Whether a page that is referred to exists depends on what this machine has installed.
    assert [line for line in done.stdout.splitlines()
            if "referenced manual not found" not in line] == []
    assert done.returncode <= 1


def test_every_statement_option_and_timer_has_an_entry():
    """The example file shows the way into each statement."""
    lines = [line.split() for example in examples(EXAMPLE) for line in example.splitlines()
             if line and not line.startswith("#")]
    assert {line[0] for line in lines} == keywords_after(), f"{EXAMPLE} must show each statement"
    starts = {tuple(line[:length]) for line in lines for length in range(len(line) + 1)}
    keywords = set()
    for start in starts:
        for keyword in keywords_after(*start):
            keywords |= {keyword} | keywords_after(*start, keyword)
    assert {"interface", "preference", "xdp", "holdtime"} <= keywords
    assert keywords - {word for entry in entries("cbtd.conf.5") for word in entry} == set()


@pytest.mark.parametrize("program", ["cbtd", "cbtctl"])
def test_every_flag_has_an_entry_and_completes(program):
    documented = {word for entry in entries(f"{program}.8") for word in entry if word[0] == "-"}
    assert documented == flags(program)
    assert complete(program, "-") == flags(program)


def test_every_command_has_an_entry_and_completes(commands_after):
    documented = entries("cbtctl.8")
    assert "groups" in commands_after("show")
    assert complete("cbtctl", "") == commands_after()
    for command in commands_after():
        assert any(entry[:1] == [command] for entry in documented), command
        assert complete("cbtctl", command, "") == commands_after(command)
        for word in commands_after(command):
            assert [command, word] in documented


def test_completion_steps_over_options_and_offers_paths(tmp_path):
    (tmp_path / "a file").touch()
    (tmp_path / "pins").mkdir()
    assert complete("cbtctl", "-s", "show", "--json", "show", "gr") == {"groups"}
    assert complete("cbtctl", "show", "groups", "") == set()
    assert complete("cbtctl", "-s", f"{tmp_path}/a") == {f"{tmp_path}/a file"}
    assert complete("cbtd", "-c", f"{tmp_path}/a") == {f"{tmp_path}/a file"}
    assert complete("cbtd", "--pin-dir", f"{tmp_path}/") == {f"{tmp_path}/pins"}


def test_every_example_passes_the_check(tmp_path):
    key = tmp_path / "key"
    key.write_text(32 * "5a" + "\n")
    key.chmod(0o600)
    checked = set()
    for path in [TOP / "README.md", *TOP.glob("docs/*.md"), *PAGES, EXAMPLE]:
        for example in examples(path):
            (tmp_path / "example").write_text(re.sub(r"\bfile /\S+", f"file {key}", example))
            done = attempt(CBTD, "--check", "-c", tmp_path / "example")
            assert done.returncode == 0, f"{path}:\n{example}\n{done.stderr}"
            checked.add(path.name)
    assert {"README.md", "cbtd.8", "cbtd.conf.5", "cbtd.conf"} <= checked
