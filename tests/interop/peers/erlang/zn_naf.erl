%% A NAF that sends one request, prints the answer's AVPs as "name=value" lines, and disconnects.
%%
%%   -btid HEX -nafid HEX -gsid TEXT [-server NAME]
-module(zn_naf).

-include_lib("diameter/include/diameter.hrl").

-export([main/0, peer_up/3, peer_down/3, pick_peer/4, prepare_request/3, handle_answer/4]).
-export([handle_error/4]).

main() ->
    zn_peer:start(connect, ?MODULE),
    receive
        #diameter_event{info = {up, _, _, _, _}} ->
            [_ | Answer] = diameter:call(zn, zn, ['BIR' | request()], [{timeout, 30000}]),
            maps:foreach(fun print/2, Answer);
        #diameter_event{info = {closed, _, {'CEA', _, #diameter_packet{avps = Avps}}, _}} ->
            [print('CEA', Code) || #diameter_avp{name = 'Result-Code', value = Code} <- Avps]
    after 30000 ->
        halt(1)
    end,
    ok = diameter:stop_service(zn),
    halt().

request() ->
    (zn_peer:origin())#{
        'Session-Id' => diameter:session_id(zn_peer:argument(host)),
        'Vendor-Specific-Application-Id' => zn_peer:application(),
        'Destination-Realm' => zn_peer:argument(realm),
        'Transaction-Identifier' => bytes(btid),
        'NAF-Id' => bytes(nafid),
        'GAA-Service-Identifier' => [zn_peer:argument(gsid)],
        'GBA_U-Awareness-Indicator' => [1]
    }.

%% In hex, since erl would take a B-TID that starts with a plus sign for a flag.
bytes(Name) ->
    binary:decode_hex(list_to_binary(zn_peer:argument(Name))).

print(Name, [Value]) ->
    print(Name, Value);
print(_, #{} = Group) ->
    maps:foreach(fun print/2, Group);
print(Name, Key) when Name == 'ME-Key-Material'; Name == 'UICC-Key-Material' ->
    io:format("~s=~s~n", [Name, string:lowercase(binary:encode_hex(Key))]);
print(Name, {{_, _, _} = Date, {_, _, _} = Time}) ->
    Format = "~s=~b-~2..0b-~2..0bT~2..0b:~2..0b:~2..0bZ~n",
    io:format(Format, [Name | tuple_to_list(Date) ++ tuple_to_list(Time)]);
print(Name, Text) when is_binary(Text) ->
    io:format("~s=~s~n", [Name, binary:replace(Text, <<"\n">>, <<" ">>, [global])]);
print(Name, Value) ->
    io:format("~s=~0p~n", [Name, Value]).

peer_up(_, _, State) -> State.

peer_down(_, _, State) -> State.

pick_peer([Peer | _], _, _, _) -> {ok, Peer}.

prepare_request(Packet, _, _) -> {send, Packet}.

%% An answer that breaks the dictionary's grammar crashes the call, and so fails the test.
handle_answer(#diameter_packet{msg = Answer, errors = []}, _, _, _) -> Answer.

handle_error(Reason, _, _, _) -> {error, Reason}.
