from tests.manual.pages import block


def run_against(service, token, code):
    names = {"token": token}
    exec(code.replace("127.0.0.1:50051", service.address), names)
    return names


def test_a_stub_from_the_client_creates_and_lists_an_org(service, ann):
    names = run_against(service, ann.token, block("stubs.md", "client.stub"))
    assert names["slugs"] == [names["created"].slug] == ["initech"]


def test_a_stub_on_a_plain_channel_gets_the_caller(service, ann):
    assert run_against(service, ann.token, block("stubs.md", "GetUserRequest"))["me"].id == ann.id
