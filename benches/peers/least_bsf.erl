%% The least that a BSF on OTP's diameter can do: one HMAC, no store, no policy.
-module(least_bsf).

-include_lib("diameter/include/diameter.hrl").

-export([main/0, peer_up/3, peer_down/3, handle_request/3]).

main() ->
    persistent_term:put(origin, zn_peer:origin()),
    zn_peer:start(listen, ?MODULE),
    timer:sleep(infinity).

peer_up(_, _, State) -> State.

peer_down(_, _, State) -> State.

handle_request(#diameter_packet{msg = ['BIR' | Request]}, _, _) ->
    #{'Session-Id' := Session, 'Transaction-Identifier' := Btid, 'NAF-Id' := NafId} = Request,
    Origin = persistent_term:get(origin),
    {reply, ['BIA' | Origin#{
        'Session-Id' => Session,
        'Vendor-Specific-Application-Id' => zn_peer:application(),
        'Result-Code' => [2001],
        'ME-Key-Material' => [crypto:mac(hmac, sha256, Btid, NafId)],
        'BootstrapInfoCreationTime' => [{{2030, 1, 1}, {0, 0, 0}}],
        'Key-ExpiryTime' => [{{2030, 1, 1}, {1, 0, 0}}]
    }]}.
