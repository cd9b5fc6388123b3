import java.io.File;
import org.verapdf.gf.foundry.VeraGreenfieldFoundryProvider;
import org.verapdf.pdfa.Foundries;
import org.verapdf.pdfa.flavours.PDFAFlavour;

/** Takes pairs of a level and a file. Prints a line for each, of the rules that veraPDF finds broken. */
public class Validate {
    public static void main(String[] pairs) throws Exception {
        VeraGreenfieldFoundryProvider.initialise();
        var foundry = Foundries.defaultInstance();
        for (int at = 0; at < pairs.length; at += 2) {
            var level = PDFAFlavour.byFlavourId(pairs[at]);
            try (var parser = foundry.createParser(new File(pairs[at + 1]), level)) {
                var result = foundry.createValidator(level, false).validate(parser);
                for (var rule : result.getFailedChecks().keySet()) {
                    System.out.print(rule.getClause() + "-" + rule.getTestNumber() + " ");
                }
                System.out.println();
            }
        }
    }
}
