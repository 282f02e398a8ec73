// A BSF on the classes that wsimport makes from one WSDL. Argument: its URL.
// The B-TIDs "refused@…" and "unknown@…" get 5402 and 5403. Any other gets the SHA-256 of the B-TID
// and the NAF-Id as its key.

import gba.GBAServicePortType;
import gba.RequestBootstrappingInfoFault;
import gba.RequestBootstrappingInfoFaultMessage;
import gba.RequestBootstrappingInfoRequest;
import gba.RequestBootstrappingInfoResponse;
import java.math.BigInteger;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Instant;
import java.util.Map;
import javax.jws.WebService;
import javax.xml.datatype.DatatypeFactory;
import javax.xml.ws.Endpoint;

// This namespace names only the service. Those of the messages come from the interface.
@WebService(endpointInterface = "gba.GBAServicePortType", targetNamespace = "urn:example")
public class Bsf implements GBAServicePortType {
    public static void main(String[] args) {
        Endpoint.publish(args[0], new Bsf());
        System.out.println("published");
    }

    public RequestBootstrappingInfoResponse requestBootstrappingInfo(RequestBootstrappingInfoRequest request)
            throws RequestBootstrappingInfoFaultMessage {
        var code = Map.of("refused", 5402, "unknown", 5403).get(request.getBtid().split("@")[0]);
        if (code != null) {
            var detail = new RequestBootstrappingInfoFault();
            detail.setErrorCode(BigInteger.valueOf(code));
            throw new RequestBootstrappingInfoFaultMessage("no key", detail);
        }
        var answer = new RequestBootstrappingInfoResponse();
        try {
            var hash = MessageDigest.getInstance("SHA-256");
            hash.update(request.getBtid().getBytes());
            answer.setMeKeyMaterial(hash.digest(request.getNafid()));
        } catch (NoSuchAlgorithmException error) {
            throw new IllegalStateException(error);
        }
        var times = DatatypeFactory.newDefaultInstance();
        answer.setBootstrappingInfoCreationTime(times.newXMLGregorianCalendar(Instant.now().toString()));
        answer.setKeyExpiryTime(times.newXMLGregorianCalendar(Instant.now().plusSeconds(3600).toString()));
        return answer;
    }
}
