%% A BSF. The text before the B-TID's "@" chooses its behaviour, and any other text gets keys:
%% HMAC-SHA-256 of "me" or "uicc" and the NAF-Id, under the B-TID.
%%
%% With -redirect HOST it is a redirect agent. With -trace it prints each request.
-module(zn_bsf).

-include_lib("diameter/include/diameter.hrl").

-export([main/0, peer_up/3, peer_down/3, handle_request/3]).

main() ->
    zn_peer:start(listen, ?MODULE),
    timer:sleep(infinity).

peer_up(_, _, State) -> State.

peer_down(_, _, State) -> State.

handle_request(#diameter_packet{errors = [_ | _] = Errors}, _, _) ->
    io:format("invalid request: ~0p~n", [Errors]),
    {answer_message, 3001};
handle_request(#diameter_packet{msg = ['BIR' | Request]}, _, _) ->
    init:get_argument(trace) == error orelse trace(Request),
    [Case | _] = binary:split(maps:get('Transaction-Identifier', Request), <<"@">>),
    case zn_peer:argument(redirect) of
        undefined -> answer(Case, Request);
        Host -> redirect(Host, Request)
    end.

answer(<<"silent">>, _) -> discard;
answer(<<"leave">>, Request) -> spawn(fun listen_afresh/0), reply(keys(Request), Request);
answer(<<"busy">>, _) -> {answer_message, 3004};
answer(<<"broken">>, Request) -> reply(#{'Result-Code' => [5012]}, Request);
answer(<<"refused">>, Request) -> reply(experimental(5402), Request);
answer(<<"unknown">>, Request) -> reply(experimental(5403), Request);
answer(<<"strange">>, Request) -> reply(experimental(5401), Request);
answer(<<"keyless">>, Request) -> reply(maps:remove('ME-Key-Material', keys(Request)), Request);
answer(<<"sim">>, Request) -> reply((keys(Request))#{'GBA-Type' => [1]}, Request);
answer(_, Request) -> reply(keys(Request), Request).

%% Removing a transport sends its peers DO_NOT_WANT_TO_TALK_TO_YOU.
listen_afresh() ->
    timer:sleep(200),
    ok = diameter:remove_transport(zn, true),
    await_closed_port(),
    zn_peer:transport(listen),
    io:format("listening afresh~n").

await_closed_port() ->
    case gen_tcp:connect({127, 0, 0, 1}, list_to_integer(zn_peer:argument(port)), []) of
        {ok, Socket} -> gen_tcp:close(Socket), timer:sleep(50), await_closed_port();
        {error, _} -> ok
    end.

%% More than was asked for, so that the gateway has something to withhold.
%% The two times lie on either side of the moment at which Diameter's Time wraps.
keys(#{'Transaction-Identifier' := Btid, 'NAF-Id' := NafId}) ->
    Key = fun(Label) -> [crypto:mac(hmac, sha256, Btid, [Label, NafId])] end,
    #{
        'Result-Code' => [2001],
        'User-Name' => [<<"alice@ims.other.example">>],
        'ME-Key-Material' => Key("me"),
        'UICC-Key-Material' => Key("uicc"),
        'BootstrapInfoCreationTime' => [{{2036, 2, 7}, {6, 0, 0}}],
        'Key-ExpiryTime' => [{{2036, 2, 7}, {7, 0, 0}}],
        'GBA-UserSecSettings' => [iolist_to_binary([
            "<ussList xmlns='urn:3gpp:gba:GBAGUSSSchema-R7:2008-01'>", uss("1"), uss("2"), "</ussList>"
        ])]
    }.

uss(Id) ->
    ["<uss id='", Id, "' type='", Id, "'><uids><uid>tel:+", Id, "</uid></uids><flags/></uss>"].

experimental(Code) ->
    #{'Experimental-Result' => [#{'Vendor-Id' => 10415, 'Experimental-Result-Code' => Code}]}.

reply(Avps, Request) ->
    Echoed = maps:with(['Session-Id', 'Vendor-Specific-Application-Id', 'Proxy-Info'], Request),
    {reply, ['BIA' | maps:merge(maps:merge(Avps, Echoed), zn_peer:origin())]}.

redirect(Host, #{'Session-Id' := Session}) ->
    Hosts = [
        #diameter_avp{code = 292, is_mandatory = true, data = list_to_binary(["aaa://", Name])}
     || Name <- ["unlisted.other.example", Host]
    ],
    Avps = #{'Session-Id' => [Session], 'Result-Code' => 3006, 'AVP' => Hosts},
    {reply, ['answer-message' | maps:merge(Avps, zn_peer:origin())]}.

trace(Request) ->
    Names = [
        'Transaction-Identifier', 'Origin-Host', 'Destination-Realm', 'Destination-Host',
        'GAA-Service-Identifier', 'GBA_U-Awareness-Indicator', 'Route-Record'
    ],
    Fields = [[$\s, atom_to_list(Name), $=, text(maps:get(Name, Request, []))] || Name <- Names],
    States = [State || #diameter_avp{code = 277, data = <<State:32>>} <- maps:get('AVP', Request, [])],
    io:format("BIR~s Auth-Session-State=~s~n", [Fields, text(States)]).

text(Values) when is_list(Values) -> lists:join($,, [text(Value) || Value <- Values]);
text(Value) when is_integer(Value) -> integer_to_list(Value);
text(Value) -> Value.
